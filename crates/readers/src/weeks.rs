//! Whether numbered weeks are ISO's, which start on Monday, or start on Sunday as the CDC's do.

use super::names;
use super::request::{DateFormat, Notes};
use tractable_core::series::Fault;
use tractable_core::series::stamp::{Order, Stamp};

/// How often a numbering skips a week, or the position of a week that it does not have.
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

/// Turns any numbered weeks into Sunday weeks if they are those, and returns whether it did. The two
/// numberings differ in which years have a week 53.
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
