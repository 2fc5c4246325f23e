"""A made-up country with a known truth, for the demo, the docs and the tests."""
