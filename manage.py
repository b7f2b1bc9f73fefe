#!/usr/bin/env python
from costtracker.cli import main

if __name__ == "__main__":
    main()
