//! The serial numbers by which spreadsheets count days.

use super::cell::Cell;

/// Where a workbook's count starts.
#[derive(Clone, Copy, Default)]
pub enum Epoch {
    #[default]
    Year1900,
    Year1904,
}

impl Epoch {
    /// Microseconds since 1970, to the nearest `step` of them.
    pub fn micros(self, serial: f64, step: f64) -> f64 {
        let serial_of_1970 = match self {
            Self::Year1904 => 24_107.0,
            // Excel counts a 29 February 1900. Programs that write earlier dates count back from after it.
            Self::Year1900 if (1.0..60.0).contains(&serial) => 25_568.0,
            Self::Year1900 => 25_569.0,
        };
        ((serial - serial_of_1970) * (86_400e6 / step)).round() * step
    }

    /// A cell that is formatted as a date or a time. Less than a day is a time of day alone.
    pub fn cell(self, serial: f64) -> Cell {
        let is_first_day = serial == 0.0 && matches!(self, Self::Year1904);
        if (0.0..1.0).contains(&serial) && !is_first_day {
            return Cell::Text(clock_text(serial));
        }
        Cell::Time(self.micros(serial, 1e3))
    }
}

/// A share of a day as `09:30:00`, with any milliseconds.
pub fn clock_text(share: f64) -> String {
    let millis = (share * 86_400e3).round() as u64;
    let clock = format!(
        "{:02}:{:02}:{:02}",
        millis / 3_600_000,
        millis / 60_000 % 60,
        millis / 1_000 % 60
    );
    match millis % 1_000 {
        0 => clock,
        fraction => format!("{clock}.{fraction:03}"),
    }
}
