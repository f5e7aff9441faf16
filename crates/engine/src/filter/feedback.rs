//! The two ways in which an observation can change the move out of its period.
//!
//! Each node has a sensitivity, which its lattice gives, and each period has its news. A period
//! whose news is NaN has no observation, and moves by the lattice's own matrix.

/// How the observations of a series act on the state.
#[derive(Clone)]
pub enum Feedback {
    Push { push: Push, news: Vec<f64> },
    Twist(Twist),
}

/// A normal move on even nodes, whose mean the observation pushes. All lengths are in nodes.
///
/// ```text
/// next ~ N(centre + persistence (node - centre) + size shock, stride²)
/// ```
///
/// With z the news times the node's sensitivity, the shock is z. Under Student t observations it is
/// χ z / √(1 + z²) instead, for a chi variable that is integrated out.
#[derive(Clone, Copy)]
pub struct Push {
    pub centre: f64,
    pub persistence: f64,
    pub size: f64,
    pub stride: f64,
    /// The degrees of freedom of χ, which are infinite where there is none.
    pub chi_df: f64,
    /// How fast the log-likelihood of later data can change from node to node, for each unit of the
    /// root of the depth at which the filter works.
    pub steepness: f64,
    /// The error that the rule for χ may make in an ordinary period.
    pub tolerance: f64,
}

impl Push {
    /// The mean of the move from a node, without any shock.
    #[inline(always)]
    pub fn drifted(&self, node: f64) -> f64 {
        self.centre + self.persistence * (node - self.centre)
    }
}

/// The lattice's own matrix, with each row and each column scaled. For sensitivities h and j, the
/// log probability of a move gains
///
/// ```text
/// (shape + h) departure + j arrival
/// ```
#[derive(Clone)]
pub struct Twist {
    pub shape: f64,
    /// By period. Both are the news.
    pub departures: Vec<f64>,
    pub arrivals: Vec<f64>,
}
