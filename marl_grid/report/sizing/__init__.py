"""The words, tables and page of a comparison of designs."""
