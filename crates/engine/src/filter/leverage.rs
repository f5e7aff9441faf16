//! Leverage: transitions of a grid filter that depend on the period's observation.
//!
//! A grid filter restricts a continuous state to a line of quadrature *nodes*. Under leverage, the
//! probability of moving from node i in period t to node j in period t + 1 depends on y_t. Building
//! a new matrix for every period would take an exponential for every entry. The two forms defined
//! here avoid that. In both, y_t enters through one or two numbers for each period, and a node
//! enters through one number, its *sensitivity* s_i, which `Grid::sensitivity` supplies.
//!
//! ```text
//! shift     P_t(i, j) = Normal(j; m_i + shock_coefficient ε(r_t s_i), sd²)
//! scaling   P_t(i, j) = M(i, j) exp((shape + s_i) α_t + s_j β_t)
//! ```
//!
//! - A shift (`LeverageShift`) adds a shock ε, a function of the scaled residual r_t, to the mean
//!   m_i of a normal transition. Log-normal stochastic volatility has this form. The normal density
//!   factorises so that each entry is one multiplication away from its neighbour; see
//!   `shift_tables`.
//! - A scaling (`LeverageScaling`) multiplies the rows and the columns of one fixed matrix M.
//!   Inverse-gamma stochastic volatility has this form. The filter scales the distribution before
//!   and after the product with M, which takes two exponentials for each node.
//!
//! Both are algebraic identities, so they approximate nothing beyond the grid filter's usual
//! dropping of negligible entries. The exception is a shift under Student t errors, where a chi
//! variable is integrated out by a Gauss rule whose size is chosen from
//! `LeverageShift::quadrature_tolerance`.
//!
//! A period whose r_t or β_t is NaN has no observation, and uses the grid's ordinary transition
//! matrix.
//!
//! In log-normal stochastic volatility, s_i is exp(−x_i / 2) for the centred log variance x_i, and
//! r_t is the residual times a constant, so that r_t s_i is proportional to the standardised
//! residual at node i. In the inverse-gamma model the state is a count, and s_i is that count.

/// The way in which the observations of one series change the transitions of the state.
#[derive(Clone)]
pub enum Leverage {
    /// Each observation shifts the mean of a normal transition. `scaled_residuals` holds r_t for
    /// each period, and NaN where the observation is missing.
    Shift {
        shift: LeverageShift,
        scaled_residuals: Vec<f64>,
    },
    /// Each observation scales the rows and the columns of the transition matrix.
    Scaling(LeverageScaling),
}

/// A normal transition on evenly spaced nodes, whose mean is shifted by the observation. All
/// lengths are in units of the node spacing.
///
/// ```text
/// next ~ N(centre + persistence (node − centre) + shock_coefficient ε, sd²)
/// ```
///
/// Let z be the period's scaled residual times the node's sensitivity. Under normal errors the
/// shock is ε = z. Under Student t errors it is ε = χ z / √(1 + z²), where χ is a chi variable that
/// is integrated out.
#[derive(Clone, Copy)]
pub struct LeverageShift {
    /// The stationary mean of the state, as a fractional node index.
    pub centre: f64,
    /// The autoregressive coefficient of the state.
    pub persistence: f64,
    /// The change in the mean of the next state for each unit of the shock ε.
    pub shock_coefficient: f64,
    /// The standard deviation of the next state given the shock ε.
    pub sd: f64,
    /// The degrees of freedom of χ. They are infinite under normal errors, which have no χ.
    pub chi_df: f64,
    /// How much the log-likelihood of later observations can change from one node to the next,
    /// divided by the square root of the filter's truncation threshold. A larger slope calls for
    /// more quadrature points for χ. (At a threshold d, the filter keeps probabilities down to
    /// exp(−d).)
    pub log_likelihood_slope: f64,
    /// The error that the quadrature over χ may make in an ordinary period.
    pub quadrature_tolerance: f64,
}

impl LeverageShift {
    /// Returns the mean of the next state from `node` when the shock is zero.
    #[inline(always)]
    pub fn unshifted_mean(&self, node: f64) -> f64 {
        self.centre + self.persistence * (node - self.centre)
    }
}

/// A transition that is the grid's ordinary matrix with its rows and columns scaled. In period t,
/// the log probability of moving from a node of sensitivity s_i to a node of sensitivity s_j rises
/// by
///
/// ```text
/// (shape + s_i) origin_coefficients[t] + s_j destination_coefficients[t]
/// ```
#[derive(Clone)]
pub struct LeverageScaling {
    /// The constant that is added to the origin's sensitivity.
    pub shape: f64,
    /// The coefficient α_t of the origin's sensitivity, for each period. It is NaN where the
    /// observation is missing.
    pub origin_coefficients: Vec<f64>,
    /// The coefficient β_t of the destination's sensitivity, for each period. It is NaN where the
    /// observation is missing.
    pub destination_coefficients: Vec<f64>,
}
