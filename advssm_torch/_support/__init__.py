"""Small tools that know nothing of filters. This file imports nothing, so the command starts without torch."""
