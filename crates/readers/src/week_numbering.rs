//! Infers whether the numbered weeks in a time column are ISO weeks, which start on Monday, or the
//! epidemiological weeks of the US CDC, which start on Sunday.
//!
//! The two numberings differ in which years have a week 53. So the wrong one leaves a gap, or meets
//! a week that does not exist. A stamp is one parsed cell of the column.

use tractable_core::series::InvalidValue;
use tractable_core::series::timestamp::{DateOrder, ParsedTimestamp};

use super::column_names;
use super::request::{DateFormat, ReadNotes};

/// Returns the number of gaps between the weeks in `stamps` under one `numbering`. The error is the
/// index of a week that does not exist under it. A stamp is read as an ISO week unless `numbering`
/// converts it, so `Some` stands for the ISO numbering.
fn count_gaps(
    stamps: &[ParsedTimestamp],
    numbering: fn(ParsedTimestamp) -> Option<ParsedTimestamp>,
) -> Result<usize, usize> {
    let mut days = Vec::new();
    for (index, stamp) in stamps
        .iter()
        .enumerate()
        .filter(|(_, stamp)| stamp.is_week())
    {
        // The order of day and month has no effect on a numbered week.
        days.push(
            numbering(*stamp)
                .and_then(|stamp| stamp.day_range(DateOrder::Dmy))
                .ok_or(index)?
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
pub fn resolve_numbering(
    stamps: &mut [ParsedTimestamp],
    name: &str,
    format: Option<&DateFormat>,
    notes: &mut ReadNotes,
) -> Result<bool, InvalidValue> {
    if !stamps.iter().any(ParsedTimestamp::is_week) {
        return Ok(false);
    }
    let iso_gaps = count_gaps(stamps, Some);
    let sunday_gaps = count_gaps(stamps, ParsedTimestamp::with_sunday_weeks);
    let starts_on_sunday = match (format, iso_gaps, sunday_gaps) {
        (Some(DateFormat::IsoWeeks), ..) => false,
        (Some(DateFormat::SundayWeeks), ..) => true,
        (_, Ok(iso_gaps), Ok(sunday_gaps)) => {
            sunday_gaps < iso_gaps
                || (sunday_gaps == iso_gaps && column_names::mentions_sunday_weeks(name))
        }
        (_, iso_gaps, sunday_gaps) => iso_gaps.is_err() && sunday_gaps.is_ok(),
    };
    if let Err(index) = if starts_on_sunday {
        sunday_gaps
    } else {
        iso_gaps
    } {
        return Err(InvalidValue::new(
            index,
            "that year has no such week. Correct it, or set data.date_format to \"iso-weeks\" or \
             \"sunday-weeks\"",
        ));
    }
    if !matches!(format, Some(DateFormat::IsoWeeks | DateFormat::SundayWeeks)) {
        let (chosen_format, other_format, first_weekday) = if starts_on_sunday {
            ("sunday-weeks", "iso-weeks", "Sunday")
        } else {
            ("iso-weeks", "sunday-weeks", "Monday")
        };
        notes.record_guess("date_format", chosen_format);
        notes.add_notice(format!("`{name}` is read as weeks that start on {first_weekday}, and each is dated by that day; data.date_format = \"{other_format}\" overrides that"));
    }
    if starts_on_sunday {
        for stamp in stamps {
            *stamp = stamp.with_sunday_weeks().unwrap_or(*stamp);
        }
    }
    Ok(starts_on_sunday)
}
