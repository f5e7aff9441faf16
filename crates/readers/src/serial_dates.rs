//! Converts the serial dates of spreadsheets to times. A serial date counts days from the
//! workbook's epoch, and its fraction is the time of day.

use super::cell::Cell;

/// The date system of a workbook, which fixes the day from which its serial dates count.
#[derive(Clone, Copy, Default)]
pub enum Epoch {
    #[default]
    Year1900,
    Year1904,
}

impl Epoch {
    /// Converts a serial date to microseconds since 1970, rounded to a multiple of
    /// `resolution_micros`.
    pub fn to_micros(self, serial: f64, resolution_micros: f64) -> f64 {
        let serial_of_1970 = match self {
            Self::Year1904 => 24_107.0,
            // Excel counts a 29 February 1900 that never existed, so serials before it are off by a
            // day. Programs that write dates before 1900 count back from after that day.
            Self::Year1900 if (1.0..60.0).contains(&serial) => 25_568.0,
            Self::Year1900 => 25_569.0,
        };
        ((serial - serial_of_1970) * (86_400e6 / resolution_micros)).round() * resolution_micros
    }

    /// Converts the serial of a cell with a date or time format to a cell, rounded to the
    /// millisecond. A serial from zero to below one is a time of day alone, and becomes text. The
    /// exception is zero under the 1904 system, which is 1 January 1904.
    pub fn to_cell(self, serial: f64) -> Cell {
        let is_first_day = serial == 0.0 && matches!(self, Self::Year1904);
        if (0.0..1.0).contains(&serial) && !is_first_day {
            return Cell::Text(format_time_of_day(serial));
        }
        Cell::Time(self.to_micros(serial, 1e3))
    }
}

/// Formats a fraction of a day as a time such as `09:30:00`, with milliseconds if there are any.
pub fn format_time_of_day(day_fraction: f64) -> String {
    let millis = (day_fraction * 86_400e3).round() as u64;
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
