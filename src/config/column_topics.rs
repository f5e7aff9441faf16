//! Keywords, in several languages, from which `init` and the reports infer what a column measures
//! from its name and labels.
//!
//! Each list of terms is written in the form that `contains_term` reads. Terms are separated by
//! commas, and are in lower case without accents. A term matches whole words, except that a `*` at
//! its start or end stands for further letters. Chinese, Japanese and Korean terms match anywhere.

use tractable_readers::{contains_term, unaccented_words};

/// A kind of quantity that a column's name or label can refer to.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum ColumnTopic {
    /// A traded price or an exchange rate.
    Price,
    /// An index or an aggregate that grows, such as the CPI or GDP.
    Index,
    /// A price index or an aggregate of an economy, as opposed to an index of traded prices.
    Macroeconomic,
    /// The return on an asset or a portfolio.
    Return,
    /// An interest rate, a yield, a spread or any other percentage.
    Rate,
    /// A percentage that is not an interest rate, such as unemployment or prevalence.
    Percentage,
    /// The logarithm of a quantity.
    Logarithm,
    /// A word or code that often means an interest rate, but may also mean an exchange rate or a
    /// share.
    PossibleRate,
    /// A rate that a central bank sets.
    PolicyRate,
    /// A trading volume, a turnover or another amount.
    Volume,
    /// A number of events or people.
    Count,
    /// A running total.
    Cumulative,
    /// The number that is new in each period, as opposed to a running total.
    Incidence,
    /// A waiting time or the length of a spell.
    Duration,
    /// A physical measurement, such as a temperature or an electrical load.
    Measurement,
}

const EXCHANGE_RATE_TERMS: &str = "exchange rate*, exchange, fx, forex, dex*, spot rate, cambio, taux de change, \
    wechselkurs*, *referenzkurs, devisenkurs*, курс, 汇率, 匯率, 為替, 환율";
const PRICE_TERMS: &str = "close, closing, adjclose, adjusted, open, high, low, last, settle*, price, prices, px, prc, bid, ask, nav, \
    *kurs, *kurse, schluss, zuletzt, preis, cierre, ultimo, apertura, precio, fechamento, abertura, preco, cotacao, \
    cloture, dernier, ouverture, cours, prix, chiusura, prezzo, slot, koers, zamkniecie, kapanıs, цена, закрыти*, открыти*, \
    收盘, 收盤, 开盘, 開盤, 价, 價, 净值, 終値, 始値, 株価, 価格, 価額, 종가, 시가, 주가, 가격, 현재가";
const INDEX_TERMS: &str = "*index, idx, indice, indeks, индекс, 指数, 指數, 지수";
const MACROECONOMIC_TERMS: &str = "cpi*, hicp, ppi, deflator, gdp, gnp, pib, bip, ввп, population";
const RETURN_TERMS: &str = "return, returns, ret, retorno*, rentabilidad*, mkt, smb, hml, rmw, cma, umd, \
    涨跌幅, 漲跌幅, 騰落率, 등락률";
const RATE_TERMS: &str = "yield, yields, interest, spread*, oas, coupon, percent, percentage, pct, per cent, basis points, bps, \
    fedfunds, libor, euribor, sofr, sonia, estr, eonia, shibor, tibor, hibor, selic, t bill, tbill, \
    *zins, *zinsen, *zinssatz, *rendite, *renditen, interet, rendement, interes, rendimiento, juros, rendimento, \
    ставк*, доходност*, 利率, 收益率, 利差, 金利, 利回, 금리, 수익률";
const PERCENTAGE_TERMS: &str = "unemployment, unrate, jobless rate, inflation, growth, annual rate, prevalence, positivity, \
    percent positive, weighted ili, unweighted ili, incidence, inzidenz, incidencia, occupancy, *losenquote, chomage, \
    desempleo, paro, inflacion, desemprego, desocupacao, inflacao, disoccupazione, безработиц*, инфляци*, \
    失业率, 失業率, 阳性率, 陽性率, 실업률";
const LOGARITHM_TERMS: &str = "log, ln, logarithm";
const POSSIBLE_RATE_TERMS: &str = "rate, rates, treasury, bond, bill, bund, gilt, jgb, swap, repo, mortgage, maturity, \
    dgs, gs, dtb, tb, tbl, dff, effr, dfed*, tnx, irx, tyx, fvx, aaa, baa, cdi, pc, rf, \
    taux, tasa, taxa, tasso, *quote, 率, 율, 률";
const POLICY_RATE_TERMS: &str = "policy rate, bank rate, base rate, cash rate, key rate, target rate, prime rate, discount rate, \
    refinancing, deposit facility, dfedtar*, leitzins, taux directeur, politica monetaria, ключевая ставка, \
    政策利率, 基准利率, 政策金利, 기준금리";
const VOLUME_TERMS: &str = "volume*, vol, tickvol, turnover, open interest, shares traded, amount, revenue, umsatz, volumen, \
    объем, оборот, 成交量, 成交额, 成交額, 出来高, 売買高, 거래량, 거래대금";
const COUNT_TERMS: &str = "count, counts, number of, num, case, cases, death, deaths, killed, fatalities, casualties, injuries, \
    infections, infected, confirmed, recovered, positives, specimens, ilitotal, patients, admissions, hospitali*, visits, \
    births, accidents, crashes, incidents, crimes, claims, defaults, bankruptcies, failures, events, calls, arrivals, \
    anzahl, *falle, fallzahl*, cas, nombre de, deces, casos, muertes, fallecidos, defunciones, obitos, mortes, casi, decessi, \
    случа*, заболе*, смерт*, число, количество, 病例, 确诊, 確診, 死亡, 人数, 人數, 件数, 感染者, 陽性者, 患者, 확진, 사망, 건수";
const CUMULATIVE_TERMS: &str = "cum, cumul*, kumul*, acumul*, to date, running total, total cases, total deaths, confirmed, \
    накоп*, 累计, 累計, 累積, 누적";
const INCIDENCE_TERMS: &str =
    "new, daily, weekly, neue, nouveaux, nuevos, novos, nuovi, новые, 新增, 新規, 신규";
const DURATION_TERMS: &str = "duration*, wait*, spell*, dauer, duree, duracion, duracao";
const MEASUREMENT_TERMS: &str = "temp, temperatur*, tavg, tmax, tmin, anomaly, humidity, pressure, rainfall, precipitation, \
    wind, flow, discharge, load, kwh, mwh, gwh, mw, km, kms, miles, tonnes, tons, температура, 气温, 気温, 기온";

/// The codes of the currencies that central banks quote daily, and of three cryptocurrencies,
/// separated by spaces.
const CURRENCY_CODES: &str = "usd eur jpy gbp chf cad aud nzd cny cnh hkd sgd krw inr idr myr php thb twd sek nok dkk isk \
    pln czk huf ron bgn hrk rub try ils zar brl mxn ars clp cop btc eth usdt";
/// The units in which the maturity of a bond is written, separated by spaces.
const MATURITY_UNITS: &str =
    "w wk week weeks m mo month months y yr year years j jahre ans anos 年 月 个月 년";

/// The lists of terms that indicate each topic. A topic may have several lists, and a list may
/// indicate several topics.
const TERMS_BY_TOPIC: [(ColumnTopic, &str); 19] = [
    (ColumnTopic::Price, PRICE_TERMS),
    (ColumnTopic::Price, EXCHANGE_RATE_TERMS),
    (ColumnTopic::Index, INDEX_TERMS),
    (ColumnTopic::Index, MACROECONOMIC_TERMS),
    (ColumnTopic::Macroeconomic, MACROECONOMIC_TERMS),
    (ColumnTopic::Return, RETURN_TERMS),
    (ColumnTopic::Rate, RATE_TERMS),
    (ColumnTopic::Rate, POLICY_RATE_TERMS),
    (ColumnTopic::Rate, PERCENTAGE_TERMS),
    (ColumnTopic::Percentage, PERCENTAGE_TERMS),
    (ColumnTopic::Logarithm, LOGARITHM_TERMS),
    (ColumnTopic::PossibleRate, POSSIBLE_RATE_TERMS),
    (ColumnTopic::PolicyRate, POLICY_RATE_TERMS),
    (ColumnTopic::Volume, VOLUME_TERMS),
    (ColumnTopic::Count, COUNT_TERMS),
    (ColumnTopic::Cumulative, CUMULATIVE_TERMS),
    (ColumnTopic::Incidence, INCIDENCE_TERMS),
    (ColumnTopic::Duration, DURATION_TERMS),
    (ColumnTopic::Measurement, MEASUREMENT_TERMS),
];

/// Returns whether `word` is in a space-separated `list`.
fn is_listed(word: &str, list: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

/// Returns whether a name is a currency code or a pair of them, such as `CHF`, `EUR/USD` or
/// `usdjpy`.
fn is_currency(name: &str) -> bool {
    let letters = unaccented_words(name).concat();
    match letters.split_at_checked(3) {
        Some((first, second)) => {
            is_listed(first, CURRENCY_CODES)
                && (second.is_empty() || is_listed(second, CURRENCY_CODES))
        }
        None => false,
    }
}

/// Returns whether a name is the maturity of a bond, such as `3 Mo` or `10Y`.
fn is_maturity(name: &str) -> bool {
    name.trim_start().starts_with(|c: char| c.is_ascii_digit())
        && is_listed(&unaccented_words(name).concat(), MATURITY_UNITS)
}

/// Returns all the topics that a name or a label refers to. A topic may appear more than once.
pub fn find_topics(text: &str) -> Vec<ColumnTopic> {
    if is_currency(text) {
        return vec![ColumnTopic::Price];
    }
    if is_maturity(text) {
        return vec![ColumnTopic::PossibleRate];
    }
    let mut found = Vec::new();
    for (topic, terms) in TERMS_BY_TOPIC {
        if contains_term(text, terms) {
            found.push(topic);
        }
    }
    // The word `n` means a count at the start of a name, as in `n_claims`, but not in a series code
    // that contains digits.
    if unaccented_words(text)
        .first()
        .is_some_and(|word| word == "n")
        && !text.contains(|c: char| c.is_ascii_digit())
    {
        found.push(ColumnTopic::Count);
    }
    if text.contains(['%', '％']) {
        found.push(ColumnTopic::Rate);
    }
    if contains_term(text, EXCHANGE_RATE_TERMS) {
        found.retain(|&topic| topic != ColumnTopic::PossibleRate);
    }
    // Open interest is a number of contracts, and a volume of cases is a count.
    if contains_term(text, "open interest") {
        found = vec![ColumnTopic::Volume];
    }
    if found.contains(&ColumnTopic::Count) {
        found.retain(|&topic| topic != ColumnTopic::Volume);
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_by_whole_words_in_several_languages() {
        let cases: [(&str, &[ColumnTopic]); 14] = [
            ("n_rows", &[ColumnTopic::Count]),
            ("RIFSGFSY01_N.B", &[]),
            // These two contain `count`, but not as a whole word.
            ("country", &[]),
            ("discount", &[]),
            (
                "weekly_count",
                &[ColumnTopic::Count, ColumnTopic::Incidence],
            ),
            ("Óbitos", &[ColumnTopic::Count]),
            ("累计确诊", &[ColumnTopic::Count, ColumnTopic::Cumulative]),
            ("Umlaufrendite", &[ColumnTopic::Rate]),
            ("10 Yr", &[ColumnTopic::PossibleRate]),
            ("DGS10", &[ColumnTopic::PossibleRate]),
            ("Exchange rate", &[ColumnTopic::Price]),
            ("EUR/USD", &[ColumnTopic::Price]),
            ("Open Interest", &[ColumnTopic::Volume]),
            ("Объём", &[ColumnTopic::Volume]),
        ];
        for (name, expected) in cases {
            assert_eq!(find_topics(name), expected, "{name}");
        }
    }
}
