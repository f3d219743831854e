"""Plain tables to text, HTML, workbooks and plots."""
