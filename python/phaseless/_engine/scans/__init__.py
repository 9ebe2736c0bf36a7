"""Scans whose probe, pupil or positions are fitted: their starts, and frames held out to stop by."""
