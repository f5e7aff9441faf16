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
pub const MOST_ROTATIONS: usize = 5_000;

/// The required sign of one series' response to a shock.
pub struct Sign {
    pub series: usize,
    pub is_positive: bool,
}

/// A structural shock, with the required signs of the responses to it.
pub struct SignedShock {
    pub name: String,
    pub signs: Vec<Sign>,
}

/// The sign restrictions that identify one or more structural shocks.
pub struct Signs {
    pub shocks: Vec<SignedShock>,
    /// The last horizon at which the signs must hold. They hold from the impact, at horizon zero.
    pub horizon: usize,
}

impl Signs {
    /// Returns the vectors r for which a shock's combination q must satisfy r · q > 0. There is one
    /// for each restricted series at each restricted horizon.
    fn demands(&self, shock: &SignedShock, impulses: &[DMatrix<f64>]) -> Vec<DVector<f64>> {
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
    pub fn rotation(
        &self,
        impulses: &[DMatrix<f64>],
        rng: &mut Rng,
    ) -> Result<DMatrix<f64>, usize> {
        let series = impulses[0].nrows();
        let demands: Vec<_> = self
            .shocks
            .iter()
            .map(|shock| self.demands(shock, impulses))
            .collect();
        let mut furthest = 0;
        for _ in 0..MOST_ROTATIONS {
            let mut columns: Vec<DVector<f64>> = Vec::new();
            for rows in &demands {
                let mut column = DVector::from_vec(random::normals(rng, series));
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
            if columns.len() == demands.len() {
                return Ok(DMatrix::from_columns(&columns));
            }
            furthest = furthest.max(columns.len());
        }
        Err(furthest)
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::FRAC_PI_4;

    use super::*;
    use tractable_core::testing::assert_mean;

    /// Builds restrictions on the impact responses of two series. Each pair says whether the two
    /// responses to one shock are positive.
    fn signs(shocks: &[[bool; 2]]) -> Signs {
        let shock = |own: &[bool; 2]| SignedShock {
            name: String::new(),
            signs: (0..2)
                .map(|series| Sign {
                    series,
                    is_positive: own[series],
                })
                .collect(),
        };
        Signs {
            shocks: shocks.iter().map(shock).collect(),
            horizon: 0,
        }
    }

    #[test]
    fn rotations_are_uniform_over_the_angles_that_meet_the_signs() {
        // The first series rises for angles within π/2 of zero, and the second falls for angles
        // below −π/4.
        let impulses = [DMatrix::from_row_slice(2, 2, &[1.0, 0.0, 1.0, 1.0])];
        let mut rng = random::seeded(1);
        let signs = signs(&[[true, false]]);
        let place = |_| {
            let rotation = signs.rotation(&impulses, &mut rng).unwrap();
            rotation[1].atan2(rotation[0]) / FRAC_PI_4 + 2.0
        };
        let places: Vec<f64> = (0..4_000).map(place).collect();
        assert_mean(places.iter().copied(), 0.5, "the place in the arc");
        assert_mean(
            places.iter().map(|place| place * place),
            1.0 / 3.0,
            "its square",
        );
    }

    #[test]
    fn two_shocks_cannot_both_part_series_that_move_together() {
        let impulses = [DMatrix::from_row_slice(2, 2, &[1.0, 0.0, 1.0, 1.0])];
        let mut rng = random::seeded(2);
        assert_eq!(
            signs(&[[true, false]; 2]).rotation(&impulses, &mut rng),
            Err(1)
        );
        let rotation = signs(&[[true, false], [true, true]])
            .rotation(&impulses, &mut rng)
            .unwrap();
        assert!((rotation.tr_mul(&rotation) - DMatrix::identity(2, 2)).amax() < 1e-12);
    }
}
