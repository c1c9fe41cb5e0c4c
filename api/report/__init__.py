"""A run as one HTML page, and its history as a spreadsheet."""
