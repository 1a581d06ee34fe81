"""Reading the user's data: tables from text, workbooks and array files."""
