"""The `torchvi` command. Only its training subcommands need Lightning."""
