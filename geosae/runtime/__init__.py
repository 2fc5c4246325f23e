"""What every stage shares: warnings, progress, workers, the cache and settings."""
