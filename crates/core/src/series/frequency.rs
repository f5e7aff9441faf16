//! The sampling frequency of a series.

/// A standard sampling frequency. The variants are ordered from the longest period to the shortest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frequency {
    Annual,
    Semiannual,
    Quarterly,
    Monthly,
    Weekly,
    /// Daily or any higher frequency.
    Daily,
}

impl Frequency {
    /// All the frequencies, from the longest period to the shortest.
    pub const ALL: [Self; 6] = [
        Self::Annual,
        Self::Semiannual,
        Self::Quarterly,
        Self::Monthly,
        Self::Weekly,
        Self::Daily,
    ];

    /// Returns the name by which a configuration refers to this frequency.
    pub fn name(self) -> &'static str {
        match self {
            Self::Annual => "annual",
            Self::Semiannual => "semiannual",
            Self::Quarterly => "quarterly",
            Self::Monthly => "monthly",
            Self::Weekly => "weekly",
            Self::Daily => "daily",
        }
    }

    /// Returns the frequency with this name, ignoring case. It also accepts "yearly" and
    /// "half-yearly".
    pub fn parse(name: &str) -> Option<Self> {
        match name.to_lowercase().as_str() {
            "yearly" => Some(Self::Annual),
            "half-yearly" => Some(Self::Semiannual),
            name => Self::ALL
                .into_iter()
                .find(|frequency| frequency.name() == name),
        }
    }

    /// Returns the frequency of periods that are about `days` days long. Each threshold lies
    /// roughly midway between the lengths of two neighbouring frequencies.
    pub fn from_period_days(days: f64) -> Self {
        match days {
            270.0.. => Self::Annual,
            135.0.. => Self::Semiannual,
            60.0.. => Self::Quarterly,
            20.0.. => Self::Monthly,
            5.0.. => Self::Weekly,
            _ => Self::Daily,
        }
    }
}
