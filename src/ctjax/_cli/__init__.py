"""The `ctjax` command."""
