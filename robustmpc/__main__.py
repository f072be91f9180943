from robustmpc.cli import main

raise SystemExit(main())
