"""What stock MicroPython lacks or spells differently."""
