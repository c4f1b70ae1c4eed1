"""The `torchvi` command."""

from torchvi._cli.main import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
