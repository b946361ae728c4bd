"""Projections and their geometry, as scanners and other toolkits save them."""
