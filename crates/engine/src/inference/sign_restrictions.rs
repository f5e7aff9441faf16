//! Identification of a VAR's structural shocks by sign restrictions on their responses (Uhlig
//! 2005).
//!
//! A structural shock is a unit-length combination q of the Cholesky shocks, and different shocks
//! are orthogonal. For each draw of the states, such combinations (a rotation) are drawn uniformly
//! until all the restrictions hold (Rubio-Ramírez, Waggoner and Zha 2010).

use nalgebra::{DMatrix, DVector};

use crate::numeric::random::{self, Rng};

/// The number of rotations that are tried for one draw of the states. The draw is left out if none
/// of them meets the restrictions.
pub const MAX_ROTATIONS: usize = 5_000;

/// The required sign of one series' response to a shock.
pub struct SignRestriction {
    pub series: usize,
    pub is_positive: bool,
}

/// A structural shock, with the required signs of the responses to it.
pub struct SignRestrictedShock {
    pub name: String,
    /// The restrictions on this shock, of which there must be at least one.
    pub signs: Vec<SignRestriction>,
}

/// The sign restrictions that identify one or more structural shocks.
pub struct SignRestrictions {
    pub shocks: Vec<SignRestrictedShock>,
    /// The last horizon at which the signs must hold. They hold from the impact, at horizon zero.
    pub horizon: usize,
}

impl SignRestrictions {
    /// Returns the vectors r for which a shock's combination q must satisfy r · q > 0. There is one
    /// for each restricted series at each restricted horizon.
    fn constraint_rows(
        &self,
        shock: &SignRestrictedShock,
        impulses: &[DMatrix<f64>],
    ) -> Vec<DVector<f64>> {
        let mut rows = Vec::new();
        for impulse in &impulses[..=self.horizon] {
            for sign in &shock.signs {
                rows.push(
                    impulse.row(sign.series).transpose()
                        * if sign.is_positive { 1.0 } else { -1.0 },
                );
            }
        }
        rows
    }

    /// Draws a rotation that meets all the restrictions, with one orthonormal column for each
    /// shock. `impulses` holds the responses to the Cholesky shocks, as one matrix per horizon.
    ///
    /// If no rotation is found, the error is the index of the shock that the search never got past.
    pub fn draw_rotation(
        &self,
        impulses: &[DMatrix<f64>],
        rng: &mut Rng,
    ) -> Result<DMatrix<f64>, usize> {
        let series_count = impulses[0].nrows();
        let constraints: Vec<_> = self
            .shocks
            .iter()
            .map(|shock| self.constraint_rows(shock, impulses))
            .collect();
        let mut furthest_shock = 0;
        for _ in 0..MAX_ROTATIONS {
            let mut columns: Vec<DVector<f64>> = Vec::new();
            for rows in &constraints {
                // Gram-Schmidt on standard normal vectors gives uniformly distributed orthonormal
                // columns.
                let mut column = DVector::from_vec(random::normals(rng, series_count));
                for earlier in &columns {
                    column.axpy(-earlier.dot(&column), earlier, 1.0);
                }
                // A shock and its negative are equally likely, so the first restriction can always
                // be met by a change of sign.
                column *= rows[0].dot(&column).signum() / column.norm();
                if !rows.iter().all(|row| row.dot(&column) > 0.0) {
                    break;
                }
                columns.push(column);
            }
            if columns.len() == constraints.len() {
                return Ok(DMatrix::from_columns(&columns));
            }
            furthest_shock = furthest_shock.max(columns.len());
        }
        Err(furthest_shock)
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::FRAC_PI_4;

    use tractable_core::testing::assert_mean;

    use super::*;

    /// Builds restrictions on the impact responses of two series. Each pair says whether the two
    /// responses to one shock are positive.
    fn impact_restrictions(shocks: &[[bool; 2]]) -> SignRestrictions {
        let shock = |is_positive: &[bool; 2]| SignRestrictedShock {
            name: String::new(),
            signs: (0..2)
                .map(|series| SignRestriction {
                    series,
                    is_positive: is_positive[series],
                })
                .collect(),
        };
        SignRestrictions {
            shocks: shocks.iter().map(shock).collect(),
            horizon: 0,
        }
    }

    #[test]
    fn rotations_are_uniform_over_the_angles_that_meet_the_signs() {
        // The shock (cos a, sin a) moves the first series by cos a and the second by cos a + sin a.
        // So the first rises and the second falls for a between −π/2 and −π/4. The place in that
        // arc should be uniform on (0, 1).
        let impulses = [DMatrix::from_row_slice(2, 2, &[1.0, 0.0, 1.0, 1.0])];
        let mut rng = random::seeded(1);
        let signs = impact_restrictions(&[[true, false]]);
        let arc_fraction = |_| {
            let rotation = signs.draw_rotation(&impulses, &mut rng).unwrap();
            rotation[1].atan2(rotation[0]) / FRAC_PI_4 + 2.0
        };
        let arc_fractions: Vec<f64> = (0..4_000).map(arc_fraction).collect();
        assert_mean(arc_fractions.iter().copied(), 0.5, "the place in the arc");
        assert_mean(
            arc_fractions
                .iter()
                .map(|arc_fraction| arc_fraction * arc_fraction),
            1.0 / 3.0,
            "its square",
        );
    }

    #[test]
    fn two_shocks_cannot_both_move_correlated_series_in_opposite_directions() {
        // These signs hold on an arc of only π/4, so no second, orthogonal shock (index 1) can meet
        // them too.
        let impulses = [DMatrix::from_row_slice(2, 2, &[1.0, 0.0, 1.0, 1.0])];
        let mut rng = random::seeded(2);
        assert_eq!(
            impact_restrictions(&[[true, false]; 2]).draw_rotation(&impulses, &mut rng),
            Err(1)
        );
        let rotation = impact_restrictions(&[[true, false], [true, true]])
            .draw_rotation(&impulses, &mut rng)
            .unwrap();
        assert!((rotation.tr_mul(&rotation) - DMatrix::identity(2, 2)).amax() < 1e-12);
    }
}
