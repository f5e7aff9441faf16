//! How long the periods of a series are.

/// The usual lengths of a period.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frequency {
    Annual,
    Semiannual,
    Quarterly,
    Monthly,
    Weekly,
    /// Or finer.
    Daily,
}

impl Frequency {
    /// From the longest period to the shortest.
    pub const ALL: [Self; 6] = [
        Self::Annual,
        Self::Semiannual,
        Self::Quarterly,
        Self::Monthly,
        Self::Weekly,
        Self::Daily,
    ];

    /// As users write it.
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

    /// From its name, or another in common use.
    pub fn parse(name: &str) -> Option<Self> {
        match name.to_lowercase().as_str() {
            "yearly" => Some(Self::Annual),
            "half-yearly" => Some(Self::Semiannual),
            name => Self::ALL
                .into_iter()
                .find(|frequency| frequency.name() == name),
        }
    }

    /// The one whose periods come nearest to this many days.
    pub fn of_days(days: f64) -> Self {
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
