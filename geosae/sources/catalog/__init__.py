"""The catalog: its schema, its files, and how it is shown."""
