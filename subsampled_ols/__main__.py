from subsampled_ols._cli import main

raise SystemExit(main())
