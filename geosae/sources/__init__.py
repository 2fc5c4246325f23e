"""Remote data: the catalog, and the routes that bring its entries into the cache."""
