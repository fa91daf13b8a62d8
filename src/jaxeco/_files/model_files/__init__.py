"""Models written as text: TOML and XPP files are parsed to one kind of tree, and never executed."""
