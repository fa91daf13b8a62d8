"""Ensembles from spreadsheets, and values written as text."""
