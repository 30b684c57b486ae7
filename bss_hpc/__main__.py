"""`python -m bss_hpc` is `bss-hpc`."""

from bss_hpc.cli.main import main

raise SystemExit(main())
