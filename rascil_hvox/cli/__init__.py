"""The `rascil-hvox` command: arguments and messages."""
