//! When each run is due.

use std::{str::FromStr, time::Duration};

/// Runs a second: one rate, or several that are passed through in straight lines of equal length.
#[derive(Debug, Clone, PartialEq)]
pub struct Rate(Vec<f64>);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let point = |text: &str| text.trim().parse::<u32>().ok().filter(|rate| *rate > 0).map(f64::from);
        let points = text.split("..").map(point).collect::<Option<_>>();
        points
            .map(Self)
            .ok_or_else(|| "expected runs a second from 1 up, such as 500, or a ramp such as 100..2000".into())
    }
}

impl Rate {
    pub(crate) fn is_ramp(&self) -> bool {
        self.0.len() > 1
    }

    /// How many runs fall due in a load of this length.
    pub(crate) fn total(&self, duration: Duration) -> u64 {
        let legs = self.0.windows(2).map(|leg| (leg[0] + leg[1]) / 2.0);
        let mean = if self.is_ramp() { legs.sum::<f64>() / (self.0.len() - 1) as f64 } else { self.0[0] };
        (mean * duration.as_secs_f64()).ceil() as u64
    }

    /// When the run of this number is due. Past a ramp's end, its last rate goes on.
    pub(crate) fn due(&self, number: u64, duration: Option<Duration>) -> Duration {
        let length = duration.unwrap_or_default().as_secs_f64() / (self.0.len() - 1).max(1) as f64;
        let (mut left, mut seconds) = (number as f64, 0.0);
        for leg in self.0.windows(2) {
            let (from, to) = (leg[0], leg[1]);
            let runs = (from + to) / 2.0 * length;
            if left < runs {
                // The runs by time t are from·t + (to − from)·t² / (2·length).
                let root = (from * from + 2.0 * (to - from) * left / length).max(0.0).sqrt();
                return Duration::from_secs_f64(seconds + 2.0 * left / (from + root));
            }
            (left, seconds) = (left - runs, seconds + length);
        }
        Duration::from_secs_f64(seconds + left / self.0[self.0.len() - 1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ramp_rises_and_falls_in_straight_lines() {
        let (rate, length) = ("100..300..100".parse::<Rate>().unwrap(), Duration::from_secs(20));
        assert_eq!(rate.total(length), 4_000);
        for (number, millis) in [(0, 0), (750, 5_000), (2_000, 10_000), (3_250, 15_000), (4_100, 21_000)] {
            assert!(rate.due(number, Some(length)).as_millis().abs_diff(millis) <= 1, "{number}");
        }
        assert_eq!("50".parse::<Rate>().unwrap().due(75, None), Duration::from_millis(1_500));
        assert!(["", "0", "5..", "1.5", "-1"].iter().all(|text| text.parse::<Rate>().is_err()));
    }
}
