"""Formats: text, spreadsheets, station tables, matrices, feeds, certificates and output."""
