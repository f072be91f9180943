"""GTFS feeds: their tables, their calendar and one route as a line."""
