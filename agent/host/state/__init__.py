"""The state directory: its layout, records, generations and store."""
