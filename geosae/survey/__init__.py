"""Loading a survey, and linking its displaced positions to subareas."""
