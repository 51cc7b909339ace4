"""What each receiver of a fixed spread is corrected for: clock, position, gain and response."""
