"""report.html: its text, its data and how they are put together."""

from geosae.report.page.writing import write_report

__all__ = ["write_report"]
