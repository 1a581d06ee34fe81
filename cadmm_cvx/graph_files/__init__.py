"""Reading graphs from files. The rules for tables of features do not apply here."""
