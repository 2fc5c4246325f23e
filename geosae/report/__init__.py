"""Everything that a run hands over: tables, GIS files, maps and the report."""
