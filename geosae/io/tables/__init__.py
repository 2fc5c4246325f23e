"""Tables: CSV, spreadsheets and the files of statistical packages."""
