"""The default fits, as generators that ask for releases. They see released values only."""
