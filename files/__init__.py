"""Reading what users write: text, YAML, tables and units, with errors that give file and line."""
