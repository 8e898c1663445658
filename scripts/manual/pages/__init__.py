"""One file for each page that shows measurements."""
