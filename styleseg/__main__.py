from styleseg.cli import main

raise SystemExit(main())
