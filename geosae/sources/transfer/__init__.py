"""Moving bytes: requests, credentials, downloads and the store that keeps them."""
