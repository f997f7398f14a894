"""The calibrated rule: visits > adjustment > scores > tallies > steps > detectors > decision."""
