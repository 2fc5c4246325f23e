"""Estimators built on regression trees."""
