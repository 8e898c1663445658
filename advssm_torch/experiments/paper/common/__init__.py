"""What the offline experiments share."""
