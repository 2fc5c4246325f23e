"""The stages of a project, in order. Start at run.py."""
