import sys

from agent.ha_app.launcher import main

sys.exit(main())
