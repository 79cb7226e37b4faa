# Writes repeated_in_r.json: a small trial, and what lme4, metafor and clubSandwich make of it.
#     Rscript repeated_in_r.R
suppressMessages({library(lme4); library(metafor); library(clubSandwich); library(jsonlite)})
set.seed(3)
trial <- expand.grid(visit = factor(1:3), subject = factor(1:14))
trial$group <- factor(as.integer(trial$subject) %% 2)
trial$age <- round(rnorm(14), 2)[trial$subject]
trial <- trial[-sample(nrow(trial), 8), ]
design <- model.matrix(~ visit * group + age, trial)
rows <- list(t = c(0, 0, 1, 0, 0, 0, 0.5), F = rbind(c(0, 0, 0, 0, 0, 1, 0), c(0, 0, 0, 0, 0, 0, 1)))

sandwich <- function(effect, variances, between) {
  same <- outer(trial$subject, trial$subject, "==")
  root <- solve(t(chol(diag(variances) + between * same)))
  fit <- lm(root %*% effect ~ 0 + I(root %*% design))
  covariance <- vcovCR(fit, cluster = trial$subject, type = "CR2")
  t <- Wald_test(fit, matrix(rows$t, 1), covariance, test = "HTZ")
  f <- Wald_test(fit, rows$F, covariance, test = "HTZ")
  list(variance = c(rows$t %*% as.matrix(covariance) %*% rows$t), t_dof = t$df_denom, f = f$Fstat, f_dof = f$df_denom)
}

feature <- function(subject_sd, visit_sd) {
  known <- round(exp(rnorm(nrow(trial), -1, 0.7)), 4)
  noise <- rnorm(nrow(trial), 0, sqrt(known + visit_sd^2))
  trial$effect <- round(1 + subject_sd * rnorm(14)[trial$subject] + noise, 4)
  exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  plain <- suppressMessages(lmer(effect ~ visit * group + age + (1 | subject), trial, control = exact))
  parts <- as.data.frame(VarCorr(plain))$vcov
  meta <- rma.mv(effect, known, mods = ~ visit * group + age, random = ~ 1 | subject / visit, data = trial)
  list(
    effects = trial$effect, variances = known,
    ols = c(list(effect = sum(rows$t * fixef(plain)), subject = parts[1], visit = parts[2]),
            sandwich(trial$effect, rep(parts[2], nrow(trial)), parts[1])),
    mixed = c(list(effect = sum(rows$t * coef(meta)), subject = meta$sigma2[1], visit = meta$sigma2[2]),
              sandwich(trial$effect, known + meta$sigma2[2], meta$sigma2[1]))
  )
}

features <- list(feature(1, 1), feature(3, 0.3), feature(0, 1), feature(1, 0), feature(0, 0))
stored <- list(subjects = as.integer(trial$subject), design = unname(design), rows = rows, features = features)
write_json(stored, "repeated_in_r.json", digits = 9, auto_unbox = TRUE)
