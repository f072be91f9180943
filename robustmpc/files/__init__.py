"""Everything that is read from or written to disk: cases, station tables, feeds, certificates and results."""
