"""The data files of a run: tables, GIS files, run.json and result.zip."""
