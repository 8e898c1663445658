"""What experiments share: their settings, and how one is run into a folder."""
