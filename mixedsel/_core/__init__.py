"""What every stage shares: records, settings, errors and criteria."""
