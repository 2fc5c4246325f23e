"""Small area estimators. They know tables and arrays, and no geospatial library."""
