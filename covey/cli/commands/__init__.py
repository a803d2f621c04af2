"""The commands and their options, by subject. Each imports its work only when it is called."""
