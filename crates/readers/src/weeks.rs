//! Infers whether the numbered weeks in a time column are ISO weeks, which start on Monday, or the
//! epidemiological weeks of the US CDC, which start on Sunday.
//!
//! The two numberings differ in which years have a week 53. So the wrong one leaves a gap, or meets
//! a week that does not exist. A stamp is one parsed cell of the column.

use super::names;
use super::request::{DateFormat, Notes};
use tractable_core::series::Fault;
use tractable_core::series::stamp::{Order, Stamp};

/// Returns the number of gaps between the weeks in `stamps` under one `numbering`. The error is the
/// index of a week that does not exist under it.
fn skips(stamps: &[Stamp], numbering: fn(Stamp) -> Option<Stamp>) -> Result<usize, usize> {
    let mut days = Vec::new();
    for (at, stamp) in stamps
        .iter()
        .enumerate()
        .filter(|(_, stamp)| stamp.is_week())
    {
        days.push(
            numbering(*stamp)
                .and_then(|stamp| stamp.period(Order::Dmy))
                .ok_or(at)?
                .first_day,
        );
    }
    days.sort_by(f64::total_cmp);
    Ok(days
        .array_windows()
        .filter(|[day, next]| next - day > 7.0)
        .count())
}

/// Chooses the week numbering, converts `stamps` to Sunday weeks if that is the choice, and returns
/// whether it did.
///
/// The user's `format` decides if it names a numbering. Otherwise the numbering with fewer gaps
/// wins, and a tie goes to ISO weeks unless the column's `name` suggests epidemiological weeks.
pub fn settle(
    stamps: &mut [Stamp],
    name: &str,
    format: Option<&DateFormat>,
    notes: &mut Notes,
) -> Result<bool, Fault> {
    if !stamps.iter().any(Stamp::is_week) {
        return Ok(false);
    }
    let iso = skips(stamps, Some);
    let sunday = skips(stamps, Stamp::with_sunday_weeks);
    let on_sundays = match (format, iso, sunday) {
        (Some(DateFormat::IsoWeeks), ..) => false,
        (Some(DateFormat::SundayWeeks), ..) => true,
        (_, Ok(iso), Ok(sunday)) => {
            sunday < iso || (sunday == iso && names::says_sunday_weeks(name))
        }
        (_, iso, sunday) => iso.is_err() && sunday.is_ok(),
    };
    if let Err(at) = if on_sundays { sunday } else { iso } {
        return Err(Fault::new(
            at,
            "that year has no such week. Mend it, or set data.date_format to \"iso-weeks\" or \"sunday-weeks\"",
        ));
    }
    if !matches!(format, Some(DateFormat::IsoWeeks | DateFormat::SundayWeeks)) {
        let (own, other, day) = if on_sundays {
            ("sunday-weeks", "iso-weeks", "Sunday")
        } else {
            ("iso-weeks", "sunday-weeks", "Monday")
        };
        notes.guess("date_format", own);
        notes.notice(format!("`{name}` is read as weeks that start on {day}, and each is dated by that day; data.date_format = \"{other}\" overrides that"));
    }
    if on_sundays {
        for stamp in stamps {
            *stamp = stamp.with_sunday_weeks().unwrap_or(*stamp);
        }
    }
    Ok(on_sundays)
}
