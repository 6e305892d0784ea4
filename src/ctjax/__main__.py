"""`python -m ctjax`, the same as the `ctjax` command."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
